"""What the user's env is: its scenario, and what each layer around it is known to do or may do."""
