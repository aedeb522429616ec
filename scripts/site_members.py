"""For the API reference: a class's constants and defaults have no docstring but their type's, so they are left out."""

import griffe


class WithoutConstants(griffe.Extension):
    def on_class_members(self, *, cls, **_):
        for name, member in list(cls.members.items()):
            if not member.is_alias and member.is_attribute and not member.labels & {"property", "cached"}:
                cls.del_member(name)
