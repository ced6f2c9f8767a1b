"""Write docs/results.md, and the README's blocks between marks, from the saved results."""

from benchmarks.report import pages

if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, "utf-8")
