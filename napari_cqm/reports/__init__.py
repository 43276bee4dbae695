"""Reports: one HTML file with a result's tables, figures and methods.

Each kind of report is a module whose ``contents(result)`` returns the `parts` to show, with a row
in `save.KINDS`. `page` lays the parts out and `figures` draws them. `pairs` and `methods` have the
parts that several kinds share.
"""
