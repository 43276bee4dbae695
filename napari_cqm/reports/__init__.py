"""Reports: one HTML file that holds a result's tables, figures and methods.

A kind of report is a module whose ``contents(result)`` returns the `parts` to show, and a row in
`saving.KINDS`. `page` lays the parts out, and `drawing` draws the figures. `pairs` and `methods`
have the parts that several kinds share.
"""
