"""An analysis as text, and as a page that stands alone."""
