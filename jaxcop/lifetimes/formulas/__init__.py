"""R's formulas, and their design matrices. A formula is parsed and never executed."""
