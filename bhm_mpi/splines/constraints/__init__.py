"""What the user knows of the function: linear conditions, and symmetries."""
