"""Event files. A format is a module with two functions of a `TextFile` and a `Naming`.

`recognises` says whether a file has the format. `read` gives each `Batch` of hits, and
tallies on the file whatever it leaves out. A format may also have `pieces`, which cuts a large file
up for several tasks; `read` then takes one of those as its third argument.
"""
