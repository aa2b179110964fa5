"""Interval branch and bound: enclosures of formulas over boxes, and a search that splits the boxes."""
