"""All that knows other libraries' envs and policies, and all that calls the user's own objects."""
