"""Maximum likelihood: the search, profiles, and draws around the estimates."""
