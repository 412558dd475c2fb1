"""Which variable started a fault?"""
