"""`compare`: the scale of the score, the rows, their notes and the table."""
