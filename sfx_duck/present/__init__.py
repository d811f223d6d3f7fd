"""What the analyses share to present their findings: blocks of text, phrases, numbers, charts."""
