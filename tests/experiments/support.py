from pathlib import Path

ROOT = Path(__file__).parents[2]
EXAMPLE = ROOT / "examples" / "scripted_run.py"
FLIGHTS = ROOT / "examples" / "data" / "flights.csv.gz"
