"""Run methods on a scenario: python evaluate.py method=proposed"""

import gc

if __name__ == "__main__":
    gc.disable()  # until the imports are done, which saves a third of a second
    from precoders.harness.cli import evaluate

    evaluate()
