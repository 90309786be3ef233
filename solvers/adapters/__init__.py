"""All that knows other libraries' envs and policies, and all that touches the user's own objects."""
