"""The figures that the pages in `report.pages` draw. Each is made from plain tables, never from a study."""
