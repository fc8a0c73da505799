"""What a problem is written against: `Problem`, its coordinates, its population, and one step of it."""
