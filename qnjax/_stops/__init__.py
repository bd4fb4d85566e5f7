"""Stops: when does a round end, and what is the verdict?"""
