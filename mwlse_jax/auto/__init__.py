"""`auto_fit`. It is a client of the rest: no other folder imports it."""
