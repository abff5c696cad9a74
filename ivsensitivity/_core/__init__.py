"""What two or more methods share. It knows no method."""
