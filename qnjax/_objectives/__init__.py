"""Objectives: what does one evaluation give?"""
