"""Domains: where does a step land, and which directions are free?"""
