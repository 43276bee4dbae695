"""PNG, JPEG and other pictures, alone or as one file for each band."""
