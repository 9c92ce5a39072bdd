"""Default fits of random small models, beside their exact posteriors."""
