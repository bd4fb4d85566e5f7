"""The one loop that joins the parts."""
