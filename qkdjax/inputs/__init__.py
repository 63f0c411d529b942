"""Read users' files as people save them. docs/inputs.md states the rules that this package applies.

A caller declares the `columns` that it wants and calls `table_file.read_table`, which takes these steps:

1. `text` decodes the file and `delimited` splits it into cells, or `workbook` reads an Excel sheet.
2. `table_file` finds the header row.
3. `layout` picks out the data rows, and finds each column and its unit.
4. The resulting `table.Table` gives a column as texts, or through `numerals` as numbers.

On top of a table, `times` reads a log's times, with `dates` and `origin`, and `rate_table` reads a vendor's
key rates. `ends` lists the headers of a link's two ends.
"""
