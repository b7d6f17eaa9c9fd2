"""Pictures of results, drawn with matplotlib and no window. `style` holds the look they share."""
