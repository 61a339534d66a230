package agora

// In this file, want is part of a statement's match and got is part of the
// query. The order of the checks is an indexer's, since it decides between a
// mismatch, which moves on, and an error, which ends the pricing.

// bytesPerStep is how much text one step compares or hashes.
const bytesPerStep = 32

func (e *evaluator) sameText(a, b string) bool {
	return len(a) == len(b) && e.spend(len(a)/bytesPerStep) && a == b
}

func (e *evaluator) enterFragment() bool {
	if e.fragments == maxFragments {
		e.fail(ErrTooComplex)
		return false
	}
	e.fragments++
	return e.spend(1)
}

// resolve replaces a variable of the query by its value, or by nil.
func (e *evaluator) resolve(v *value) *value {
	if v.kind != variableValue {
		return v
	}
	if !e.spend(stepsPerOperation + len(v.text)/bytesPerStep) {
		return nil
	}
	return e.variables.get(v.text)
}

// included applies @skip and @include, and fails with bad on anything else.
func (e *evaluator) included(s *selection, bad error) bool {
	for i := 0; i < len(s.directives) && e.spend(1); i++ {
		d := &s.directives[i]
		condition := e.resolve(&d.condition)
		if condition == nil || condition.kind != boolValue {
			e.fail(bad)
		} else if d.skip == (condition.n != 0) {
			return false
		}
	}
	return e.err == nil
}

func (e *evaluator) matchField(want, got *selection) bool {
	if !e.sameText(want.name, got.name) {
		return false
	}
	if want.directives != nil {
		e.fail(ErrModelFailed)
	}
	return e.included(got, ErrModelFailed) &&
		e.matchMembers(want.arguments, got.arguments) &&
		e.matchAll(want.selections, got.selections)
}

func (e *evaluator) matchAll(want, got []selection) bool {
	for i := range want {
		if !e.matchAny(&want[i], got) {
			return false
		}
	}
	return true
}

func (e *evaluator) matchAny(want *selection, got []selection) bool {
	for i := 0; i < len(got) && e.spend(2); i++ {
		if e.matchSelection(want, &got[i]) {
			return true
		}
	}
	return false
}

func (e *evaluator) matchSelection(want, got *selection) bool {
	switch {
	case got.kind == field && want.kind == field:
		return e.matchField(want, got)
	case got.kind == field:
		if want.name == "" { // a fragment without a type condition
			e.fail(ErrModelFailed)
		}
		return false
	case !e.included(got, ErrModelFailed):
		return false
	case got.kind == spread && got.fragment == nil:
		e.fail(ErrModelFailed)
		return false
	case got.kind == spread:
		return e.included(got.fragment, ErrModelFailed) && e.matchInside(want, got.fragment)
	case got.name == "":
		return e.matchInside(want, got)
	}
	return want.kind == inline && e.sameText(want.name, got.name) && e.matchAll(want.selections, got.selections)
}

func (e *evaluator) matchInside(want, fragment *selection) bool {
	if !e.enterFragment() {
		return false
	}
	matched := e.matchAny(want, fragment.selections)
	e.fragments--
	return matched
}

// matchMembers matches arguments, or the members of objects; got may have more.
func (e *evaluator) matchMembers(want, got []value) bool {
	for i := range want {
		found := false
		for j := 0; j < len(got) && !found && e.spend(1); j++ {
			found = e.sameText(want[i].key, got[j].key) && e.matchValue(&want[i], &got[j])
		}
		if !found {
			return false
		}
	}
	return true
}

func (e *evaluator) matchValue(want, got *value) bool {
	switch got = e.resolve(got); {
	case got == nil:
		e.fail(ErrModelFailed)
		return false
	case !e.spend(2):
		return false
	case want.kind == variableValue:
		e.captures[want.n] = got
		return true
	case want.kind != got.kind:
		return false
	case want.kind == objectValue:
		return e.matchMembers(want.items, got.items)
	case want.kind == listValue:
		matched := len(want.items) == len(got.items)
		for i := 0; matched && i < len(want.items); i++ {
			matched = e.matchValue(&want.items[i], &got.items[i])
		}
		return matched
	}
	return want.n == got.n && want.float == got.float && e.sameText(want.text, got.text)
}
