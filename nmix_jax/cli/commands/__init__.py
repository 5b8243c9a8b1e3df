"""What the commands do with their arguments. A module here is imported only when its command runs."""
