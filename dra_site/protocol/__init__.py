"""The site's side of the exchange: its folders, its state and its step."""
