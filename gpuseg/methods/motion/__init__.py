"""What does not follow a moving camera (section 4.4 of Minaee's thesis)."""
