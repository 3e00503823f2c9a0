"""What is measured for the user: errors, statistics and warnings. Nothing here changes the solution."""
