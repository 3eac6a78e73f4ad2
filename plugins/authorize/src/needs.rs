//! What a rule reads. Its names are checked here, and a request later fetches only these.

use std::collections::{BTreeMap, BTreeSet};

use cel::common::ast::{CallExpr, EntryExpr, Expr, LiteralValue, operators};
use cel::{Context, Env, IdedExpr};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Variable {
    Claims,
    Roles,
    Scopes,
    Consumer,
    Subject,
    Issuer,
    Params,
    Headers,
    Address,
    Method,
    Path,
    Now,
}

const VARIABLES: [(&str, Variable); 12] = [
    ("claims", Variable::Claims),
    ("roles", Variable::Roles),
    ("scopes", Variable::Scopes),
    ("consumer", Variable::Consumer),
    ("subject", Variable::Subject),
    ("issuer", Variable::Issuer),
    ("params", Variable::Params),
    ("headers", Variable::Headers),
    ("address", Variable::Address),
    ("method", Variable::Method),
    ("path", Variable::Path),
    ("now", Variable::Now),
];

/// The keys of a variable that a rule reads by name. `None` if it reads the whole.
pub(crate) type Keys = Option<BTreeSet<String>>;

pub(crate) type Needs = BTreeMap<(&'static str, Variable), Keys>;

struct Walk<'a> {
    env: &'a Env,
    context: &'a Context<'a, 'a>,
    /// The names that macros such as `exists` have bound around the current place.
    bound: Vec<&'a str>,
    needs: Needs,
}

pub(crate) fn of(rule: &IdedExpr, env: &Env, context: &Context) -> Result<Needs, String> {
    let mut walk = Walk { env, context, bound: Vec::new(), needs: Needs::new() };
    walk.visit(rule, None)?;
    Ok(walk.needs)
}

impl<'a> Walk<'a> {
    /// `key` is what is selected from the expression, if that is known.
    fn visit(&mut self, expression: &'a IdedExpr, key: Option<&str>) -> Result<(), String> {
        match &expression.expr {
            Expr::Ident(name) => self.name(name, key),
            Expr::Select(select) => self.visit(&select.operand, Some(&select.field)),
            Expr::Call(call) => self.call(call),
            Expr::List(list) => list.elements.iter().try_for_each(|it| self.visit(it, None)),
            Expr::Map(map) => map.entries.iter().try_for_each(|entry| match &entry.expr {
                EntryExpr::MapEntry(it) => {
                    self.visit(&it.key, None).and(self.visit(&it.value, None))
                }
                EntryExpr::StructField(it) => self.visit(&it.value, None),
            }),
            Expr::Comprehension(each) => {
                self.visit(&each.iter_range, None)?;
                let outer = self.bound.len();
                let names = [&each.iter_var, &each.accu_var].into_iter().chain(&each.iter_var2);
                self.bound.extend(names.map(String::as_str));
                for part in [&each.accu_init, &each.loop_cond, &each.loop_step, &each.result] {
                    self.visit(part, None)?;
                }
                self.bound.truncate(outer);
                Ok(())
            }
            Expr::Struct(message) => Err(format!("there is no type `{}`", message.type_name)),
            Expr::Literal(_) | Expr::Unspecified => Ok(()),
        }
    }

    fn call(&mut self, CallExpr { func_name, target, args }: &'a CallExpr) -> Result<(), String> {
        if let (operators::INDEX | operators::OPT_INDEX | operators::OPT_SELECT, [map, key])
        | (operators::IN, [key, map]) = (func_name.as_str(), &args[..])
            && let Expr::Literal(LiteralValue::String(key)) = &key.expr
        {
            return self.visit(map, Some(key.inner()));
        }
        if func_name.starts_with(char::is_alphabetic) && self.env.function(func_name).is_none() {
            return Err(format!("there is no function `{func_name}`"));
        }
        target.as_deref().into_iter().chain(args).try_for_each(|it| self.visit(it, None))
    }

    fn name(&mut self, name: &str, key: Option<&str>) -> Result<(), String> {
        if self.bound.contains(&name) {
            return Ok(());
        }
        let Some(known) = VARIABLES.into_iter().find(|(known, _)| *known == name) else {
            let as_type = IdedExpr { id: 0, expr: Expr::Ident(name.into()) };
            return self.context.resolve(&as_type).map(drop).map_err(|_| {
                let names = VARIABLES.map(|(name, _)| name).join(", ");
                format!("there is no `{name}`; put a text in quotes, or use one of {names}")
            });
        };
        match (known.1, key) {
            (Variable::Params, None) => return Err("name the parameter, as in params.id".into()),
            (Variable::Headers, Some(key)) if key.contains(char::is_uppercase) => {
                return Err(format!("write the header in lower case: {:?}", key.to_lowercase()));
            }
            _ => {}
        }
        match (self.needs.entry(known).or_insert(Some(BTreeSet::new())), key) {
            (Some(keys), Some(key)) => _ = keys.insert(key.into()),
            (keys, _) => *keys = None,
        }
        Ok(())
    }
}
