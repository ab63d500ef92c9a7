"""The Kullback-Leibler dual of one row. It knows no process."""
