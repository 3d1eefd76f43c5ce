"""What a site says of how it reads each column, so that the center can compare the sites."""
