"""What a method is, in `record`, and which methods there are, in `table`.

A method is one class, in a file beside its mathematics, and one line of the table. The rest of the
package asks that record, and never looks at a method's name.
"""
