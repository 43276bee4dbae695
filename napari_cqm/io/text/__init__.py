"""Reading and writing text files and delimited tables."""
