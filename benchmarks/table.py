def print_table(header, rows):
    """In Markdown, so that it can go into the docs as it is."""
    print()
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
