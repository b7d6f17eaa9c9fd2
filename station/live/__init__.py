"""All that the window acquires and works out. Nothing here knows Qt, so scripts can use it too."""
