"""What the commands do: files and StatsD go in, and reports come out."""
