"""Classification analysis: who is most and least affected?"""
