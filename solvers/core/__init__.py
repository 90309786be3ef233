"""What a policy is, and the plumbing that every solver shares."""
