"""What every capability uses: errors, labels, limits, tables and reports."""
