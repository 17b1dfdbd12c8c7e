"""Reading files, checking columns and turning formulas into arrays."""
