"""Run methods on a scenario: python evaluate.py method=proposed"""

from precoders.harness.cli import evaluate

if __name__ == "__main__":
    evaluate()
