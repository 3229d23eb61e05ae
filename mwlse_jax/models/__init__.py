"""What a user states. Each model binds to a recursion once the data fix its dimensions."""
