"""Train the DLP baseline: python train.py"""

from precoders.harness.cli import train

if __name__ == "__main__":
    train()
