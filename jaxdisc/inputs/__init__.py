"""Where outside data comes in: series, labelled matrices, and the text of cells and dates."""
