// A GraphQL schema, as introspection describes it.

export const introspection = `query Schema { __schema {
  queryType { name } subscriptionType { name }
  types {
    kind name description
    fields { name description args { ...Input } type { ...Type } }
    inputFields { ...Input } enumValues { name description } possibleTypes { name }
  }
} }
fragment Input on __InputValue { name description defaultValue type { ...Type } }
fragment Type on __Type { kind name ofType { kind name ofType { kind name ofType { kind name ofType { kind name ofType { kind name } } } } } }`;

// The answer is an indexer's, and completion writes its names into the user's query.
const members = (list) => (Array.isArray(list) ? list : []).filter((member) => typeof member?.name === 'string' && /^[_A-Za-z]\w*$/.test(member.name));

// readSchema takes the data of an answer to introspection. Every list of its result is an array.
export function readSchema(data) {
  const types = new Map(members(data?.__schema?.types).map((type) => [type.name, {
    ...type,
    fields: members(type.fields).map((field) => ({ ...field, args: members(field.args) })),
    inputFields: members(type.inputFields), enumValues: members(type.enumValues), possibleTypes: members(type.possibleTypes),
  }]));
  const query = types.get(data?.__schema?.queryType?.name);
  if (!query) throw new Error('The answer holds no schema.');
  // Where a schema has no subscriptions, the gateway polls its queries.
  return { types, query, subscription: types.get(data.__schema.subscriptionType?.name) ?? query };
}

// typeName is the name inside a reference's lists and non-nulls.
export const typeName = (reference) => (reference?.ofType ? typeName(reference.ofType) : reference?.name);

export function typeText(reference) {
  if (reference?.kind === 'NON_NULL') return `${typeText(reference.ofType)}!`;
  return reference?.kind === 'LIST' ? `[${typeText(reference.ofType)}]` : String(reference?.name ?? '?');
}
