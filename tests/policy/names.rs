use gentab::Policy;

#[test]
fn every_policy_parses_from_its_name_in_any_spelling() {
    for &policy in Policy::ALL {
        let name = policy.to_string();
        let spellings = [name.to_uppercase(), name.replace('-', "_"), format!("{policy:?}"), name];
        for text in spellings {
            assert_eq!(text.parse(), Ok(policy));
        }
        assert_eq!(policy.is_ordered(), policy.order().is_some());
    }
}

#[test]
fn an_unknown_name_is_quoted_beside_the_known_ones() {
    for text in ["", "lr", "lruu", "ärc"] {
        let message = text.parse::<Policy>().unwrap_err().to_string();
        assert!(message.contains(&format!("{text:?}")), "{message}");
        assert!(message.contains("adaptive, lru"), "{message}");
    }
}
