"""`auto_fit`'s pool of models: its members, their seasons, and what it mends in the data first."""
