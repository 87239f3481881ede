"""Published and exact values beside ours. Each module prints one section of docs/validation.md."""
