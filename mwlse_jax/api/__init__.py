"""The entry points, which check input once and put statuses into words."""
