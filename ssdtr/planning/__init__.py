"""What a pilot says about further chart review: how many charts, and which."""
