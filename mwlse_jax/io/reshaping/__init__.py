"""From a table in any layout to a column a series and a row a period."""
