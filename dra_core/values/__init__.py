"""One spelling for each level and each date, however a file or a request writes it."""
