"""Laws on the line, which drive processes: one file per family."""
