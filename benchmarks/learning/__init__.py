"""How well, and how soon, does it learn?"""
