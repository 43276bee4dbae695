"""Changes between captures of one object.

`captures` reads a pair as a few planes, `model` fits what an unchanged pair does, and `search` maps
what is left. `find` joins the dates and measures the patches, `describe` words them, and `result`
holds them.
"""
